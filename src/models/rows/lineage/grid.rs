//! Lays a table's rows along one curve through several of its columns, so that a box falls into few
//! stretches.
//!
//! The Z-order curve interleaves the bits of the coordinates. With two bits for each of x and y:
//!
//!     (x, y)   (0, 0)  (1, 0)  (0, 1)  (1, 1)  (2, 0)
//!     place    0       1       2       3       4        so the box x < 2, y < 2 is one stretch

use crate::pg::{Cell, Hasher};

/// The bits of a place on the curve, which the dimensions share. Eight dimensions get six each.
const CURVE_BITS: usize = 48;

/// The least and the greatest value of each dimension in turn.
pub struct Grid<'a>(pub &'a [f64]);

impl Grid<'_> {
    /// More would leave each too few of the bits to tell boxes apart.
    pub const MOST_DIMENSIONS: usize = 8;

    /// The bounds before any row is seen.
    pub fn empty(dimensions: usize) -> Vec<f64> {
        [f64::MAX, f64::MIN].repeat(dimensions)
    }

    pub fn widen(bounds: &mut [f64], point: &[Cell]) {
        for (bounds, value) in bounds.chunks_mut(2).zip(point) {
            if let Some(value) = value.as_double().filter(|value| value.is_finite()) {
                (bounds[0], bounds[1]) = (bounds[0].min(value), bounds[1].max(value));
            }
        }
    }

    /// The point's place on the Z-order curve. Values that are no numbers or times only ever
    /// compare as equal, so they are hashed.
    pub fn z_order(&self, point: &[Cell]) -> u64 {
        let (bits, mut place) = (CURVE_BITS / point.len().max(1), 0);
        for (dimension, (bounds, value)) in self.0.chunks(2).zip(point).enumerate() {
            // A power of two, so that whole values fill whole cells.
            let width = (bounds[1] - bounds[0]).log2().floor().exp2() * 2.0;
            let coordinate = match value.as_double() {
                Some(value) => (((value - bounds[0]) / width * (1_u64 << bits) as f64) as u64)
                    .min((1 << bits) - 1),
                None => Hasher::seeded(0).hash_portably(&[*value]) as u64,
            };
            (0..bits).for_each(|bit| {
                place |= (coordinate >> bit & 1) << (bit * point.len() + dimension)
            });
        }
        place
    }
}
