//! One of a flag's strategies, and who it reaches.

use std::collections::BTreeMap;

pub const ALL_USERS: &str = "default";
pub const USER_IDS: &str = "userWithId";
pub const USER_IDS_PARAMETER: &str = "userIds";

/// A strategy in the form in which GitLab gives it to an Unleash SDK.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
pub struct Strategy {
    pub name: String,
    pub parameters: BTreeMap<String, String>,
}

impl std::fmt::Debug for Strategy {
    /// Prints only the name, so that user IDs stay out of every message.
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.name.fmt(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Audience {
    Nobody,
    Some,
    Everyone,
}

pub enum Users<'a> {
    Percent(u8),
    /// User IDs, joined by commas as GitLab gives them.
    Listed(&'a str),
}

pub fn user_ids(list: &str) -> impl Iterator<Item = &str> {
    list.split(',').map(str::trim).filter(|id| !id.is_empty())
}

impl Strategy {
    /// Returns the users that the strategy reaches, or `None` for a strategy that we do not know.
    pub fn users(&self) -> Option<Users<'_>> {
        let percent = |parameter| {
            let percent = self.parameters.get(parameter)?.trim().parse().ok()?;
            (percent <= 100).then_some(Users::Percent(percent))
        };
        match self.name.as_str() {
            ALL_USERS => Some(Users::Percent(100)),
            USER_IDS => Some(Users::Listed(self.parameters.get(USER_IDS_PARAMETER)?)),
            "flexibleRollout" => percent("rollout"),
            "gradualRolloutUserId" => percent("percentage"),
            _ => None,
        }
    }

    pub fn audience(&self) -> Audience {
        match self.users() {
            Some(Users::Percent(100)) => Audience::Everyone,
            Some(Users::Percent(0)) => Audience::Nobody,
            Some(Users::Listed(list)) if user_ids(list).next().is_none() => Audience::Nobody,
            _ => Audience::Some,
        }
    }
}
