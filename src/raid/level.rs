//! RAID levels and parity rotations, and their names.

use std::fmt;
use std::str::FromStr;

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

/// The order of the variants is part of the on-disk format.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    BorshSerialize,
    BorshDeserialize,
    Serialize,
    Deserialize,
)]
#[serde(into = "String", try_from = "String")]
pub enum Level {
    Raid0,
    Raid1,
    Raid10,
    Raid5,
    Raid6,
    Raid50,
    Raid60,
    /// Two stripe sets with different units, each holding all of the data.
    TwoUnitMirror,
}

/// Where parity goes in each stripe, or how copies are placed. The order of the variants is part
/// of the on-disk format.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    BorshSerialize,
    BorshDeserialize,
    Serialize,
    Deserialize,
)]
#[serde(into = "String", try_from = "String")]
pub enum Layout {
    /// The level offers no choice.
    None,
    Near,
    LeftSymmetric,
    LeftAsymmetric,
    RightSymmetric,
    RightAsymmetric,
    ParityFirst,
    ParityLast,
}

impl Level {
    pub const ALL: [Self; 8] = [
        Self::Raid0,
        Self::Raid1,
        Self::Raid10,
        Self::Raid5,
        Self::Raid6,
        Self::Raid50,
        Self::Raid60,
        Self::TwoUnitMirror,
    ];

    /// The name in commands and JSON, such as `5`.
    pub fn name(self) -> &'static str {
        ["0", "1", "10", "5", "6", "50", "60", "two-unit-mirror"][self as usize]
    }

    /// The name in prose, such as `RAID5`.
    pub fn title(self) -> String {
        match self {
            Self::TwoUnitMirror => "two-unit mirror".into(),
            _ => format!("RAID{self}"),
        }
    }

    /// Parity units in each stripe.
    pub fn parity_units(self) -> usize {
        match self {
            Self::Raid5 | Self::Raid50 => 1,
            Self::Raid6 | Self::Raid60 => 2,
            _ => 0,
        }
    }

    /// Whether it is RAID0 over parity groups.
    pub fn is_nested(self) -> bool {
        matches!(self, Self::Raid50 | Self::Raid60)
    }

    /// The layouts that it can have, the default first.
    pub fn layouts(self) -> &'static [Layout] {
        match self {
            Self::Raid0 | Self::Raid1 | Self::TwoUnitMirror => &[Layout::None],
            Self::Raid10 => &[Layout::Near],
            _ => &Layout::ALL[2..],
        }
    }
}

impl Layout {
    pub const ALL: [Self; 8] = [
        Self::None,
        Self::Near,
        Self::LeftSymmetric,
        Self::LeftAsymmetric,
        Self::RightSymmetric,
        Self::RightAsymmetric,
        Self::ParityFirst,
        Self::ParityLast,
    ];

    /// The name, and mdadm's short form of it.
    fn names(self) -> [&'static str; 2] {
        match self {
            Self::None => ["none", "none"],
            Self::Near => ["near", "n2"],
            Self::LeftSymmetric => ["left-symmetric", "ls"],
            Self::LeftAsymmetric => ["left-asymmetric", "la"],
            Self::RightSymmetric => ["right-symmetric", "rs"],
            Self::RightAsymmetric => ["right-asymmetric", "ra"],
            Self::ParityFirst => ["parity-first", "pf"],
            Self::ParityLast => ["parity-last", "pl"],
        }
    }

    pub fn name(self) -> &'static str {
        self.names()[0]
    }
}

/// Drops letter case and the separators that people put between words.
fn squeeze(text: &str) -> String {
    text.trim().to_lowercase().replace([' ', '-', '_', '/', '+'], "")
}

/// A level as `--level` names it. RAID4 is no level of its own, but RAID5 with its parity last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NamedLevel {
    pub level: Level,
    implied: Option<Layout>,
}

impl NamedLevel {
    /// The layout that goes with this name, where the user may have asked for one too.
    pub fn layout(self, asked: Option<Layout>) -> Result<Option<Layout>, String> {
        match self.implied.zip(asked) {
            Some((implied, asked)) if implied != asked => {
                Err(format!("RAID4 is always {implied}\n  help: use --level 5 for {asked}"))
            }
            _ => Ok(self.implied.or(asked)),
        }
    }
}

impl From<Level> for NamedLevel {
    fn from(level: Level) -> Self {
        Self { level, implied: None }
    }
}

impl FromStr for NamedLevel {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let squeezed = squeeze(text);
        let name = match squeezed.strip_prefix("raid").unwrap_or(&squeezed) {
            "4" => return Ok(Self { level: Level::Raid5, implied: Some(Layout::ParityLast) }),
            "stripe" => "0",
            "mirror" => "1",
            name => name,
        };
        let level = Level::ALL.into_iter().find(|level| squeeze(level.name()) == name);
        level.map(Self::from).ok_or_else(|| {
            format!("{text:?} is not a level: use {}", Level::ALL.map(Level::name).join(", "))
        })
    }
}

impl FromStr for Level {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let NamedLevel { level, implied } = text.parse()?;
        implied.map_or(Ok(level), |layout| {
            Err(format!("here, write {text:?} as level {level} with the layout {layout}"))
        })
    }
}

impl FromStr for Layout {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let name = squeeze(text);
        let named = |layout: &Self| layout.names().iter().any(|known| squeeze(known) == name);
        Self::ALL.into_iter().find(named).ok_or_else(|| {
            format!("{text:?} is not a layout: use {}", Self::ALL.map(Self::name)[1..].join(", "))
        })
    }
}

macro_rules! written_by_name {
    ($($type:ty),*) => {$(
        impl fmt::Display for $type {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.pad(self.name())
            }
        }

        impl From<$type> for String {
            fn from(value: $type) -> Self {
                value.name().into()
            }
        }

        impl TryFrom<String> for $type {
            type Error = String;
            fn try_from(text: String) -> Result<Self, String> {
                text.parse()
            }
        }
    )*};
}
written_by_name!(Level, Layout);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn levels_and_layouts_parse_as_people_write_them() {
        for text in ["5", "raid5", "RAID-5", "Raid 5"] {
            assert_eq!(text.parse(), Ok(Level::Raid5));
        }
        for text in ["10", "1/0", "1+0", "RAID 1+0"] {
            assert_eq!(text.parse(), Ok(Level::Raid10));
        }
        for text in ["left-symmetric", "Left_Symmetric", "left symmetric", "LS"] {
            assert_eq!(text.parse(), Ok(Layout::LeftSymmetric));
        }
        assert!("7".parse::<Level>().is_err());
        assert!("far".parse::<Layout>().is_err());
    }

    #[test]
    fn raid4_is_raid5_with_parity_last_and_no_other_layout() {
        let named: NamedLevel = "RAID-4".parse().unwrap();
        let last = Some(Layout::ParityLast);
        assert_eq!(named.level, Level::Raid5);
        assert_eq!([named.layout(None), named.layout(last)], [Ok(last), Ok(last)]);
        assert!(named.layout(Some(Layout::LeftSymmetric)).is_err());
        assert!("4".parse::<Level>().unwrap_err().contains("parity-last"));
    }
}
