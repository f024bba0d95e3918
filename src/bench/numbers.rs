//! The numbers that a benchmark ports. The comparison with other databases includes this file.

/// Operators in country code 999, which no network has. The second five begin once the first are full.
const PREFIXES: [[u64; 5]; 2] =
    [[99915, 99916, 99917, 99952, 99976], [99913, 99918, 99931, 99960, 99984]];
pub(crate) const IN_A_PREFIX: u64 = 100_000_000;
const IN_A_GROUP: u64 = PREFIXES[0].len() as u64 * IN_A_PREFIX;
pub(crate) const DNS_MAX: u64 = PREFIXES.len() as u64 * IN_A_GROUP;
pub(crate) const FIRST_RN: u64 = 99_900;
pub(crate) const RNS: u64 = 50;

/// The DN at this place of a fixed sequence that looks random and has none twice, and its RN.
pub(crate) fn port(place: u64) -> (u64, u64) {
    const MASK: u64 = IN_A_GROUP.next_power_of_two() - 1;
    let prefixes = &PREFIXES[(place % DNS_MAX / IN_A_GROUP) as usize];
    // Each step is one to one, and so is repeating them until the result is in range.
    let mut mixed = place % IN_A_GROUP;
    loop {
        for odd in [0x2c1b_3c6d, 0x297a_2d39, 0x1b56_c4e9] {
            mixed = (mixed + 1).wrapping_mul(odd) & MASK;
            mixed ^= mixed >> 14;
        }
        if mixed < IN_A_GROUP {
            let dn = prefixes[(mixed / IN_A_PREFIX) as usize] * IN_A_PREFIX + mixed % IN_A_PREFIX;
            return (dn, FIRST_RN + (mixed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) % RNS);
        }
    }
}
