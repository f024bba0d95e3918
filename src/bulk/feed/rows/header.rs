//! The names of a row's cells.

use crate::text::excerpt;

const NAMES_SHOWN: usize = 30;

#[derive(Default, PartialEq)]
pub(in crate::bulk::feed) struct Header {
    /// None if the file has no header.
    pub names: Vec<String>,
    /// As in XML, where a row may leave out the cells that are empty.
    pub is_of_one_row: bool,
    /// The first place at which such a row has another cell than the first row has.
    pub differs_from: Option<usize>,
}

pub(in crate::bulk::feed) enum Lacking {
    Absent,
    Twice(usize, usize),
}

impl Header {
    /// Letter case counts only where it tells two names apart.
    pub fn place(&self, name: &str) -> Result<usize, Lacking> {
        let only = |is_it: &dyn Fn(&str) -> bool| {
            let mut places = (0..self.names.len()).filter(|place| is_it(&self.names[*place]));
            let first = places.next()?;
            Some(places.next().map_or(Ok(first), |second| Err(Lacking::Twice(first, second))))
        };
        let in_any_case = |own: &str| {
            own.chars().flat_map(char::to_lowercase).eq(name.chars().flat_map(char::to_lowercase))
        };
        only(&|own| own == name).or_else(|| only(&in_any_case)).unwrap_or(Err(Lacking::Absent))
    }

    pub fn name_of(&self, place: usize) -> String {
        self.names
            .get(place)
            .map_or_else(|| format!("cell[{place}]"), |name| format!("{:?}", excerpt(name, 60)))
    }

    pub fn explain(&self, name: &str, lacking: &Lacking) -> String {
        match lacking {
            Lacking::Twice(first, second) => {
                format!("the column {name:?} is there twice; write cell[{first}] or cell[{second}]")
            }
            Lacking::Absent if self.names.is_empty() => format!(
                "the file has no header, and so no column {name:?}; write cell[0] and so on"
            ),
            Lacking::Absent => {
                let names = Vec::from_iter(
                    (0..self.names.len().min(NAMES_SHOWN)).map(|place| self.name_of(place)),
                );
                format!("the file has no column {name:?}, but {}", names.join(", "))
            }
        }
    }
}
