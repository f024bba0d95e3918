//! What every port has in common: its places, and its certificates.

mod certificates;
mod places;
