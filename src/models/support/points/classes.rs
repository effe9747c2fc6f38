//! Neighbors that lie in the same conflict sets keep their weights in proportion, and so are one
//! unknown.

use roaring::RoaringBitmap;
use rustc_hash::FxHashMap;

use crate::catalog::Amount;
use crate::models::support::catalog::neighbor::NeighborId;
use crate::models::support::shares::EvenWeights;
use crate::pg::check_interrupts;

pub struct Class {
    pub size: usize,
    /// The even weight of its neighbors, in any unit that all classes share.
    pub mass: f64,
    /// The points whose conflict sets hold it, ascending.
    pub points: Vec<u32>,
}

pub struct Classes(pub Vec<Class>);

impl Classes {
    /// The classes of some neighbors, and the ids in each.
    pub fn merge(
        neighbors: &RoaringBitmap,
        conflict_sets: &[RoaringBitmap],
        even: &EvenWeights,
    ) -> (Self, Vec<Vec<NeighborId>>) {
        // Each set moves its part of every class into a new one.
        let mut labels = vec![0_u32; neighbors.max().map_or(0, |id| id as usize + 1)];
        let mut label_count = 1;
        for set in conflict_sets {
            check_interrupts();
            let mut moved: FxHashMap<u32, u32> = FxHashMap::default();
            for id in set {
                let next = label_count + moved.len() as u32;
                labels[id as usize] = *moved.entry(labels[id as usize]).or_insert(next);
            }
            label_count += moved.len() as u32;
        }
        let (mut indexes, mut members) = (FxHashMap::default(), Vec::<Vec<NeighborId>>::new());
        for id in neighbors {
            let index = *indexes.entry(labels[id as usize]).or_insert(members.len());
            members.resize_with(members.len().max(index + 1), Vec::new);
            members[index].push(NeighborId::from_bit(id));
            labels[id as usize] = index as u32;
        }
        let class = |ids: &Vec<NeighborId>| Class {
            size: ids.len(),
            mass: ids.iter().map(|id| even.ratio(*id)).sum(),
            points: Vec::new(),
        };
        let mut classes: Vec<Class> = members.iter().map(class).collect();
        let firsts: RoaringBitmap = members.iter().map(|ids| ids[0].bit()).collect();
        for (point, set) in (0..).zip(conflict_sets) {
            (set & &firsts)
                .iter()
                .for_each(|id| classes[labels[id as usize] as usize].points.push(point));
        }
        (Self(classes), members)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The classes by some of the points alone, which go by their places in `points`, and the one
    /// that each of these classes falls in. `points` is ascending.
    pub fn coarsened(&self, points: &[usize]) -> (Self, Vec<usize>) {
        let mut places = vec![None; points.last().map_or(0, |last| last + 1)];
        (0..).zip(points).for_each(|(place, point)| places[*point] = Some(place));
        let (mut indexes, mut coarse) = (FxHashMap::default(), Vec::new());
        let parent = |class: &Class| {
            check_interrupts();
            let own: Vec<u32> =
                class.points.iter().filter_map(|point| *places.get(*point as usize)?).collect();
            let index = *indexes.entry(own).or_insert_with_key(|own| {
                coarse.push(Class { size: 0, mass: 0.0, points: own.clone() });
                coarse.len() - 1
            });
            coarse[index].size += class.size;
            coarse[index].mass += class.mass;
            index
        };
        let parents = self.0.iter().map(parent).collect();
        (Self(coarse), parents)
    }

    /// What each of `count` points costs under these weights of the classes.
    pub fn prices(&self, weights: &[Amount], count: usize) -> Vec<Amount> {
        let mut prices = vec![Amount::ZERO; count];
        for (class, weight) in self.0.iter().zip(weights) {
            for point in &class.points {
                prices[*point as usize] = prices[*point as usize] + *weight;
            }
        }
        prices
    }

    /// The distinct ways of lying in the conflict sets of some points, by their places in `points`.
    pub fn restricted(&self, points: &[usize]) -> Vec<Vec<usize>> {
        let own = |class: &Class| {
            (0..points.len())
                .filter(|place| class.points.binary_search(&(points[*place] as u32)).is_ok())
                .collect()
        };
        self.0
            .iter()
            .inspect(|_| check_interrupts())
            .map(own)
            .collect::<std::collections::BTreeSet<_>>()
            .into_iter()
            .collect()
    }
}
