//! Digit strings: the phone numbers, IMSIs and IMEIs that every data model is keyed by.

use std::fmt;
use std::num::NonZeroU64;

const LENGTH_SHIFT: u32 = 60;
const NINES: u64 = 0x999_9999_9999_9999;

/// One to fifteen hex digits, in which leading zeros count. Ordered by length, then by digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Number(NonZeroU64);

impl Number {
    pub const DIGITS_MAX: usize = 15;

    pub fn parse(text: &str) -> Option<Self> {
        if text.len() > Self::DIGITS_MAX {
            return None;
        }
        let mut digits = 0;
        for character in text.chars() {
            digits = digits << 4 | u64::from(character.to_digit(16)?);
        }
        Self::new(text.len(), digits)
    }

    fn new(length: usize, digits: u64) -> Option<Self> {
        let valid = (1..=Self::DIGITS_MAX).contains(&length) && digits >> (4 * length) == 0;
        let bits = NonZeroU64::new((length as u64) << LENGTH_SHIFT | digits)?;
        valid.then_some(Self(bits))
    }

    pub fn from_bits(bits: u64) -> Option<Self> {
        Self::new((bits >> LENGTH_SHIFT) as usize, bits & ((1 << LENGTH_SHIFT) - 1))
    }

    pub fn bits(self) -> u64 {
        self.0.get()
    }

    pub fn len(self) -> usize {
        (self.bits() >> LENGTH_SHIFT) as usize
    }

    fn digits(self) -> u64 {
        self.bits() & ((1 << LENGTH_SHIFT) - 1)
    }

    pub fn is_decimal(self) -> bool {
        self.first_letter().is_none()
    }

    /// How many digits follow the first that is a letter.
    fn first_letter(self) -> Option<usize> {
        (0..self.len()).rev().find(|place| self.digits() >> (4 * place) & 0xf > 9)
    }

    /// The highest decimal number that is not above it.
    fn decimal_below(self) -> Self {
        let Some(place) = self.first_letter() else { return self };
        let rest = (1 << (4 * (place + 1))) - 1;
        Self::new(self.len(), self.digits() & !rest | NINES & rest).unwrap_or(self)
    }

    /// The lowest decimal number of its length that is not below it.
    fn decimal_above(self) -> Option<Self> {
        if self.is_decimal() {
            return Some(self);
        }
        let below: u64 = self.decimal_below().to_string().parse().ok()?;
        let above = Self::parse(&format!("{:0width$}", below + 1, width = self.len()));
        above.filter(|above| above.len() == self.len())
    }

    /// `None` if the two together are too long.
    pub fn with_prefix(self, prefix: Self) -> Option<Self> {
        Self::new(prefix.len() + self.len(), prefix.digits() << (4 * self.len()) | self.digits())
    }

    /// `None` unless the number starts with `prefix` and goes on after it.
    pub fn strip_prefix(self, prefix: Self) -> Option<Self> {
        let rest = self.len().checked_sub(prefix.len())?;
        let stripped = Self::new(rest, self.digits() & ((1 << (4 * rest)) - 1))?;
        (self.digits() >> (4 * rest) == prefix.digits()).then_some(stripped)
    }
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:0width$x}", self.digits(), width = self.len())
    }
}

impl fmt::Debug for Number {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Both ends are included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Span<T> {
    pub first: T,
    pub last: T,
}

impl<T: Ord + Copy> Span<T> {
    pub fn one(only: T) -> Self {
        Self { first: only, last: only }
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }

    /// From the first of either through the last of either.
    pub fn joined(self, other: Self) -> Self {
        Self { first: self.first.min(other.first), last: self.last.max(other.last) }
    }

    pub fn map<U>(self, convert: impl Fn(T) -> U) -> Span<U> {
        Span { first: convert(self.first), last: convert(self.last) }
    }
}

impl Span<Number> {
    /// From its first decimal number through its last, if it has any.
    pub fn decimal(self) -> Option<Self> {
        let (first, last) = (self.first.decimal_above()?, self.last.decimal_below());
        (first <= last).then_some(Self { first, last })
    }

    pub fn is_decimal(self) -> bool {
        self.first.is_decimal() && self.last.is_decimal()
    }

    /// How many numbers it has, which are hex ones only if an end is.
    pub fn width(self) -> u64 {
        let radix = if self.is_decimal() { 10 } else { 16 };
        let value = |number: Number| {
            (0..number.len())
                .rev()
                .fold(0, |sum, place| sum * radix + (number.digits() >> (4 * place) & 0xf))
        };
        (value(self.last) + 1).saturating_sub(value(self.first))
    }

    /// Its numbers between these bits, if it has any. The part of a decimal span is decimal too.
    pub fn part(self, from: u128, until: u128) -> Option<Self> {
        let (first, until) =
            (from.max(self.first.bits().into()), until.min(u128::from(self.last.bits()) + 1));
        let number = |bits: u128| Number::from_bits(bits.try_into().ok()?);
        let part = (first < until)
            .then(|| Some(Self { first: number(first)?, last: number(until - 1)? }))??;
        if self.is_decimal() { part.decimal() } else { Some(part) }
    }

    /// The bits of its first number, and those just after its last.
    pub fn bounds(self) -> (u128, u128) {
        (self.first.bits().into(), u128::from(self.last.bits()) + 1)
    }

    /// What is left of it without the `holes`, which are in ascending order.
    pub fn without(self, holes: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let (mut from, mut parts) = (0, Vec::new());
        for (start, end) in holes.into_iter().map(Self::bounds) {
            parts.extend(self.part(from, start));
            from = end;
        }
        parts.extend(self.part(from, u128::MAX));
        parts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn number(text: &str) -> Number {
        Number::parse(text).unwrap()
    }

    #[test]
    fn leading_zeros_count_and_length_orders_first() {
        let ascending = ["0", "f", "00", "01234", "fffff", "001234", "fffffffffffffff"];
        assert!(ascending.map(number).is_sorted_by(|a, b| a < b));
        assert_eq!(ascending.map(|text| number(text).to_string()), ascending);
    }

    #[test]
    fn only_one_to_fifteen_hex_digits_are_a_number() {
        for text in ["", "+1234", "12 34", "123g", "1234567890123456", "١٢٣"] {
            assert_eq!(Number::parse(text), None, "{text}");
        }
        assert_eq!(Number::from_bits(0), None);
        assert_eq!(Number::from_bits(1 << LENGTH_SHIFT | 0x10), None);
    }

    #[test]
    fn a_span_shrinks_to_its_decimal_numbers() {
        for (first, last) in (0..0x1000).step_by(7).map(|first| (first, (first * 3 / 2).min(0xfff)))
        {
            let all = (first..=last).map(|it| number(&format!("{it:03x}")));
            let span =
                Span { first: all.clone().next().unwrap(), last: all.clone().max().unwrap() };
            let decimal = all.filter(|it| it.to_string().parse::<u32>().is_ok());
            let expected = decimal.clone().min().zip(decimal.max());
            assert_eq!(span.decimal().map(|it| (it.first, it.last)), expected, "{span:?}");
        }
        let widest = Span { first: number("09999999999999a"), last: number("fffffffffffffff") };
        let expected = Span { first: number("100000000000000"), last: number("999999999999999") };
        assert_eq!(widest.decimal(), Some(expected));
    }

    #[test]
    fn prefixes_come_on_and_off() {
        assert_eq!(number("0123").with_prefix(number("034")), Some(number("0340123")));
        assert_eq!(number("0340123").strip_prefix(number("034")), Some(number("0123")));
        assert_eq!(number("340123").strip_prefix(number("034")), None);
        assert_eq!(number("034").strip_prefix(number("034")), None);
        assert_eq!(number("12345678901234").with_prefix(number("34")), None);
    }
}
