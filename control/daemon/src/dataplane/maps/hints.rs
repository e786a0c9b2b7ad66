//! Shortcuts past a hash map. A program verifies each hint, so a key that loses its hint is only slower.

use aya::maps::{Array, MapData, MapError};
use roamcast_abi::HintPair;

/// Index zero, which no plan and no hop has, is no hint.
pub(crate) struct Hints(pub Array<MapData, HintPair>);

impl Hints {
    pub fn set(&mut self, place: u32, index: u32) -> Result<(), MapError> {
        let mut pair = self.0.get(&(place / 2), 0)?;
        pair[place as usize % 2] = index;
        self.0.set(place / 2, pair, 0)
    }

    /// A retired entry still looks valid to a program, so no hint may point to it.
    pub fn withdraw(&mut self, place: u32, index: u32) {
        if self.0.get(&(place / 2), 0).is_ok_and(|pair| pair[place as usize % 2] == index) {
            self.set(place, 0).unwrap_or_else(|error| log::error!("cannot withdraw a hint: {error}"));
        }
    }
}
