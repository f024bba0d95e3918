//! Working out which encoding a file is in.

use std::io::{self, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{DecoderResult, Encoding, UTF_8};

use super::lines::{SNIFF_BYTES, sniff};

const PIECE_BYTES: usize = 64 << 10;
/// How many pieces with bytes beyond ASCII settle which code page it is.
const TELLING_PIECES: usize = 16;

/// It reads all of a file that is in UTF-8, since the first byte that is not may come at its end.
pub(crate) fn encoding_of(mut file: impl Read) -> io::Result<&'static Encoding> {
    let (mut piece, mut decoded) = (Vec::new(), vec![0; 2 * PIECE_BYTES]);
    let mut as_utf8 = Some(UTF_8.new_decoder_without_bom_handling());
    let (mut detector, mut telling) = (EncodingDetector::new(Iso2022JpDetection::Deny), 0);
    for is_first in std::iter::once(true).chain(std::iter::repeat(false)) {
        piece.clear();
        if file.by_ref().take(PIECE_BYTES as u64).read_to_end(&mut piece)? == 0 {
            break;
        }
        if is_first {
            let marked = Encoding::for_bom(&piece).map(|(encoding, _)| encoding);
            let wide = sniff(&piece[..piece.len().min(SNIFF_BYTES)]).ok().filter(|it| *it != UTF_8);
            if let Some(encoding) = marked.or(wide) {
                return Ok(encoding);
            }
        }
        as_utf8.take_if(|decoder| {
            let (result, ..) =
                decoder.decode_to_utf8_without_replacement(&piece, &mut decoded, false);
            matches!(result, DecoderResult::Malformed(..))
        });
        if as_utf8.is_none() && !piece.is_ascii() {
            detector.feed(&piece, false);
            telling += 1;
            if telling == TELLING_PIECES {
                break;
            }
        }
    }
    Ok(if as_utf8.is_some() { UTF_8 } else { detector.guess(None, Utf8Detection::Deny) })
}

#[cfg(test)]
mod tests {
    use encoding_rs::{ISO_8859_2, UTF_16LE, WINDOWS_1251, WINDOWS_1252};

    use super::*;

    #[test]
    fn a_code_page_is_found_wherever_its_first_letter_comes() {
        let ascii = "447700900123;7002\n".repeat(10_000);
        for (encoding, text) in [
            (UTF_8, "Código;Оператор"),
            (WINDOWS_1252, "Código Nacional;Situação"),
            (WINDOWS_1251, "Оператор связи;Регион;Московская область"),
            (ISO_8859_2, "Sieć komórkowa;Śląsk;właściciel"),
        ] {
            let file = [ascii.as_bytes(), &encoding.encode(text).0].concat();
            assert_eq!(encoding_of(&*file).unwrap(), encoding);
        }
        let wide = Vec::from_iter(ascii.encode_utf16().flat_map(u16::to_le_bytes));
        assert_eq!(encoding_of(&*wide).unwrap(), UTF_16LE);
    }
}
