//! A row of a dump, as it lies in a scratch file.

/// No value has a control character.
const BETWEEN: char = '\u{1f}';

#[derive(Clone, Default)]
pub(super) struct Wanted {
    pub line: u64,
    pub deletes: bool,
    /// For a part of a range, how many numbers the whole has.
    pub width: u64,
    /// Its values.
    pub joined: String,
}

impl Wanted {
    pub fn encode_parts(
        line: u64,
        deletes: bool,
        width: u64,
        values: &[String],
        bytes: &mut Vec<u8>,
    ) {
        prost::encoding::encode_varint(line << 1 | u64::from(deletes), bytes);
        prost::encoding::encode_varint(width, bytes);
        for (place, value) in values.iter().enumerate() {
            bytes.extend((place > 0).then_some(BETWEEN as u8));
            bytes.extend_from_slice(value.as_bytes());
        }
    }

    pub fn encode(&self, bytes: &mut Vec<u8>) {
        Self::encode_parts(
            self.line,
            self.deletes,
            self.width,
            std::slice::from_ref(&self.joined),
            bytes,
        );
    }

    pub fn decode(mut bytes: &[u8]) -> Self {
        let [line, width] =
            [(); 2].map(|()| prost::encoding::decode_varint(&mut bytes).unwrap_or_default());
        Self {
            line: line >> 1,
            deletes: line & 1 == 1,
            width,
            joined: String::from_utf8_lossy(bytes).into(),
        }
    }

    pub fn values(&self) -> Vec<String> {
        self.joined.split(BETWEEN).map(Into::into).collect()
    }

    pub fn set_values(&mut self, values: &[String]) {
        self.joined = values.join(BETWEEN.encode_utf8(&mut [0; 4]));
    }

    /// Its values after the first `count`, still joined.
    pub fn after(&self, count: usize) -> &str {
        self.joined.splitn(count + 1, BETWEEN).nth(count).unwrap_or_default()
    }
}
