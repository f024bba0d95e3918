//! A few hundred rows in one allocation, which is replaced and never changed.
//!
//! A row is three fields, each as wide as the chunk's largest needs: how far its number is past the
//! chunk's start, its code, and how much longer its extra is than the shortest. The extras follow the rows.
//!
//! A search waits for each cache line that it reads. So a chunk's header has fences, which narrow the
//! search to a line or two of rows.

use std::array::from_fn;
use std::ops::Range;

use super::search::last_up_to;

/// So that any field can be read as a whole word.
const PADDING: [u8; 8] = [0; 8];
/// Its place in a page. The allocator also rounds its size up, by an eighth on average.
const OVERHEAD_BYTES: usize = 96;
const FENCES: usize = 16;

/// A row, whose value the map's `Values` can tell from its code and its extra.
#[derive(Clone, Copy)]
pub(super) struct Entry<'a> {
    pub number: u64,
    pub code: u16,
    pub extra: &'a [u8],
}

#[derive(Clone, Copy, Default)]
struct Layout {
    widths: [u8; 3],
    extra_bytes_min: u8,
}

/// It fills one cache line.
#[repr(align(64))]
pub(super) struct Chunk {
    bytes: Box<[u8]>,
    /// The sum of the rows' hashes as they were written, which the audit works out again.
    pub checksum: u64,
    rows: u16,
    layout: Layout,
    /// The first field of rows at even distances, without its lowest `shift` bits.
    fences: [u16; FENCES],
    shift: u8,
}

fn width(field: u64) -> u8 {
    (u64::BITS - field.leading_zeros()).div_ceil(8) as u8
}

fn mask(width: u8) -> u64 {
    !u64::MAX.unbounded_shl(8 * u32::from(width))
}

#[inline]
fn word(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap_or_default())
}

impl Layout {
    fn row_bytes(self) -> usize {
        self.widths.into_iter().map(usize::from).sum()
    }

    /// Of an entry that does not fit, one is too wide.
    fn fields(self, start: u64, entry: &Entry) -> [u64; 3] {
        let longer = (entry.extra.len() as u64).wrapping_sub(self.extra_bytes_min.into());
        [entry.number.wrapping_sub(start), entry.code.into(), longer]
    }

    /// `bytes` must have room for the padding too.
    fn write(self, start: u64, entry: &Entry, bytes: &mut Vec<u8>) {
        for (field, width) in self.fields(start, entry).into_iter().zip(self.widths) {
            bytes.extend_from_slice(&field.to_le_bytes());
            bytes.truncate(bytes.len() - 8 + usize::from(width));
        }
    }
}

impl Chunk {
    fn new(bytes: Vec<u8>, checksum: u64, rows: usize, layout: Layout) -> Self {
        let (bytes, rows) = (bytes.into(), rows as u16);
        let chunk = Self { bytes, checksum, rows, layout, fences: [0; FENCES], shift: 0 };
        let (fences, shift) = chunk.work_out_fences();
        Self { fences, shift, ..chunk }
    }

    pub fn empty() -> Self {
        Self::new(PADDING.into(), 0, 0, Layout::default())
    }

    /// Gives its start too. The entries ascend, and each comes with its hash.
    pub fn of(entries: &[(Entry, u64)]) -> (u64, Self) {
        let (start, last) = (entries[0].0.number, entries[entries.len() - 1].0.number);
        let (mut codes, mut shortest, mut longest) = (0, usize::from(u8::MAX), 0);
        let (mut extra_bytes, mut checksum) = (0, 0u64);
        for (Entry { code, extra, .. }, hash) in entries {
            (shortest, longest) = (shortest.min(extra.len()), longest.max(extra.len()));
            (codes, extra_bytes) = (codes | code, extra_bytes + extra.len());
            checksum = checksum.wrapping_add(*hash);
        }
        let widths = [(last - start).max(1), codes.into(), (longest - shortest) as u64].map(width);
        let layout = Layout { widths, extra_bytes_min: shortest as u8 };
        let mut bytes =
            Vec::with_capacity(entries.len() * layout.row_bytes() + extra_bytes + PADDING.len());
        entries.iter().for_each(|(entry, _)| layout.write(start, entry, &mut bytes));
        if extra_bytes > 0 {
            entries.iter().for_each(|(entry, _)| bytes.extend_from_slice(entry.extra));
        }
        bytes.extend_from_slice(&PADDING);
        (start, Self::new(bytes, checksum, entries.len(), layout))
    }

    pub fn rows(&self) -> usize {
        self.rows.into()
    }

    pub fn memory_bytes(&self) -> usize {
        if self.rows == 0 { 0 } else { OVERHEAD_BYTES + self.bytes.len() + self.bytes.len() / 8 }
    }

    #[inline]
    fn field(&self, place: usize, field: usize) -> u64 {
        let Layout { widths, .. } = self.layout;
        let before: usize = widths[..field].iter().copied().map(usize::from).sum();
        word(&self.bytes, place * self.layout.row_bytes() + before) & mask(widths[field])
    }

    #[inline]
    pub fn code(&self, place: usize) -> u16 {
        self.field(place, 1) as u16
    }

    fn place_of_fence(&self, fence: usize) -> usize {
        fence * self.rows() / FENCES
    }

    fn work_out_fences(&self) -> ([u16; FENCES], u8) {
        let offsets: [_; FENCES] = from_fn(|fence| self.field(self.place_of_fence(fence), 0));
        let shift = (u64::BITS - offsets[FENCES - 1].leading_zeros()).saturating_sub(u16::BITS);
        (offsets.map(|offset| (offset >> shift) as u16), shift as u8)
    }

    pub fn has_sound_fences(&self) -> bool {
        self.work_out_fences() == (self.fences, self.shift)
    }

    /// The rows before these are nearer to the start than `offset`, and those after them further.
    #[inline]
    fn rows_around(&self, offset: u64) -> Range<usize> {
        let sought = u16::try_from(offset >> self.shift).unwrap_or(u16::MAX);
        let below: u16 = self.fences.iter().map(|fence| u16::from(*fence < sought)).sum();
        let up_to: u16 = self.fences.iter().map(|fence| u16::from(*fence <= sought)).sum();
        self.place_of_fence(below.saturating_sub(1).into())..self.place_of_fence(up_to.into())
    }

    /// How long the extras of these rows are.
    fn extra_bytes(&self, places: Range<usize>) -> usize {
        let least = places.len() * usize::from(self.layout.extra_bytes_min);
        match self.layout.widths[2] {
            0 => least,
            _ => least + places.map(|place| self.field(place, 2) as usize).sum::<usize>(),
        }
    }

    fn extra_start(&self, place: usize) -> usize {
        self.rows() * self.layout.row_bytes() + self.extra_bytes(0..place)
    }

    fn part(&self, bytes: Range<usize>) -> &[u8] {
        self.bytes.get(bytes).unwrap_or_default()
    }

    pub fn entries(&self, start: u64, places: Range<usize>) -> impl Iterator<Item = Entry<'_>> {
        let mut next = None;
        places.map(move |place| {
            let extra = match self.extra_bytes(place..place + 1) {
                0 => &[],
                length => {
                    let from = next.unwrap_or_else(|| self.extra_start(place));
                    self.part(from..*next.insert(from + length))
                }
            };
            Entry {
                number: start.wrapping_add(self.field(place, 0)),
                code: self.code(place),
                extra,
            }
        })
    }

    /// For each chunk and its start, the place of a number's row, or the empty range where that would be.
    #[inline]
    pub fn find<const LANES: usize>(
        chunks: [(u64, &Self); LANES],
        numbers: &[u64; LANES],
    ) -> [Range<usize>; LANES] {
        // Read first and on their own, so that the waits for the headers overlap too.
        let masks: [_; LANES] = from_fn(|lane| mask(chunks[lane].1.layout.widths[0]));
        let sought: [_; LANES] = from_fn(|lane| numbers[lane].wrapping_sub(chunks[lane].0));
        let around: [_; LANES] = from_fn(|lane| chunks[lane].1.rows_around(sought[lane]));
        let lanes: [_; LANES] = from_fn(|lane| {
            let (Self { bytes, layout, .. }, first) = (chunks[lane].1, around[lane].start);
            (&bytes[first * layout.row_bytes()..], layout.row_bytes())
        });
        let offset = |lane: usize, place| word(lanes[lane].0, place * lanes[lane].1) & masks[lane];
        let lengths: [_; LANES] = from_fn(|lane| around[lane].len());
        let places = last_up_to(lengths, |lane, place| offset(lane, place) <= sought[lane]);
        from_fn(|lane| {
            if lengths[lane] == 0 || numbers[lane] < chunks[lane].0 {
                return 0..0;
            }
            let (place, found) = (around[lane].start + places[lane], offset(lane, places[lane]));
            place + usize::from(found < sought[lane])..place + usize::from(found <= sought[lane])
        })
    }

    /// Whether [`Self::spliced`] can take the entry.
    pub fn fits(&self, start: u64, entry: &Entry) -> bool {
        let fields = self.layout.fields(start, entry).into_iter();
        entry.number >= start
            && fields.zip(self.layout.widths).all(|(field, width)| field <= mask(width))
    }

    /// A copy in which each of these ascending ranges of rows gives way to an entry, or to nothing.
    pub fn spliced(
        &self,
        start: u64,
        splices: &[(Range<usize>, Option<Entry>)],
        checksum: u64,
    ) -> Self {
        let (layout, row_bytes) = (self.layout, self.layout.row_bytes());
        let (mut rows, mut length) = (self.rows(), self.bytes.len());
        for (gone, entry) in splices {
            rows = rows + usize::from(entry.is_some()) - gone.len();
            length += entry.map_or(0, |entry| row_bytes + entry.extra.len());
            length = length.saturating_sub(gone.len() * row_bytes + self.extra_bytes(gone.clone()));
        }
        let (mut bytes, mut place) = (Vec::with_capacity(length), 0);
        for (gone, entry) in splices {
            bytes.extend_from_slice(self.part(place * row_bytes..gone.start * row_bytes));
            entry.inspect(|entry| layout.write(start, entry, &mut bytes));
            place = gone.end;
        }
        let mut from = self.rows() * row_bytes;
        bytes.extend_from_slice(self.part(place * row_bytes..from));
        place = 0;
        for (gone, entry) in splices {
            let until = from + self.extra_bytes(place..gone.start);
            bytes.extend_from_slice(self.part(from..until));
            bytes.extend_from_slice(entry.map_or(&[], |entry| entry.extra));
            (place, from) = (gone.end, until + self.extra_bytes(gone.clone()));
        }
        bytes.extend_from_slice(self.part(from..self.bytes.len()));
        Self::new(bytes, checksum, rows, layout)
    }

    /// Flips a bit of its last number, as failing memory would. Says whether it has one.
    pub fn flip_a_bit(&mut self) -> bool {
        let Some(last) = self.rows().checked_sub(1) else { return false };
        let top = last * self.layout.row_bytes() + usize::from(self.layout.widths[0]) - 1;
        self.bytes[top] ^= 0x80;
        true
    }
}
