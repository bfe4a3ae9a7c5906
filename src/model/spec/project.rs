//! Project references, and the patterns of a store's `allow`.
//!
//! A reference has one spelling after parsing, so that no other spelling can get around a pattern.

use serde::{Deserialize, Serialize};
use std::{fmt, sync::Arc};

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub enum Project {
    Id(u64),
    /// A full path, in lower case because GitLab ignores case.
    Path(Arc<str>),
}

fn is_segment(segment: &str) -> bool {
    segment.bytes().all(|c| c.is_ascii_alphanumeric() || b"_-.".contains(&c))
        && segment.bytes().any(|c| c != b'.')
        // GitLab strips these suffixes before it looks a path up.
        && !segment.ends_with(".git")
        && !segment.ends_with(".atom")
}

impl Project {
    pub fn parse(text: &str) -> Result<Self, String> {
        Self::exactly(text).ok_or_else(|| match Self::meant_by(text) {
            Some(meant) => {
                format!("must be a project's number or its path alone; did you mean {meant}?")
            }
            None => "must be a positive project number, or a full path such as group/app".into(),
        })
    }

    fn exactly(text: &str) -> Option<Self> {
        let path = text.to_ascii_lowercase();
        if text.bytes().all(|c| c.is_ascii_digit()) {
            text.parse().ok().filter(|id| *id > 0).map(Self::Id)
        } else {
            (path.len() <= 1024 && path.contains('/') && path.split('/').all(is_segment))
                .then(|| Self::Path(path.into()))
        }
    }

    /// Guesses the project from its URL, its clone address, or its path as the API takes it.
    fn meant_by(text: &str) -> Option<Self> {
        let text = text.trim().replace("%2F", "/").replace("%2f", "/");
        let path = match (text.split_once("://"), text.strip_prefix("git@")) {
            (Some((_, rest)), _) => rest.split_once('/')?.1,
            (_, Some(rest)) => rest.split_once(':')?.1,
            _ => &text,
        };
        let path = path
            .split("/-/")
            .next()?
            .split(['?', '#'])
            .next()?
            .trim_matches('/');
        Self::exactly(
            path.trim_start_matches("api/v4/projects/")
                .trim_end_matches(".git"),
        )
    }

    /// Returns the project as one segment of a URL.
    pub fn encoded(&self) -> String {
        self.to_string().replace('/', "%2F")
    }
}

impl fmt::Display for Project {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Id(id) => id.fmt(f),
            Self::Path(path) => path.fmt(f),
        }
    }
}

impl From<Project> for String {
    fn from(project: Project) -> Self {
        project.to_string()
    }
}

impl TryFrom<String> for Project {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Self::parse(&text)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Pattern {
    Any,
    Exact(Project),
    /// A path pattern, in which `*` stands for one segment, or at the end for one or more.
    Segments(Vec<String>),
}

impl Pattern {
    pub fn parse(text: &str) -> Result<Self, String> {
        let segments: Vec<_> = text.split('/').map(str::to_ascii_lowercase).collect();
        let pattern = match text {
            "*" => Some(Self::Any),
            _ if !text.contains('*') => Project::parse(text).ok().map(Self::Exact),
            _ => segments
                .iter()
                .all(|segment| segment == "*" || is_segment(segment))
                .then_some(Self::Segments(segments)),
        };
        pattern.ok_or_else(|| {
            "must be a project number, a full path, or whole segments and * such as team-a/*".into()
        })
    }

    pub fn matches(&self, project: &Project) -> bool {
        match (self, project) {
            (Self::Any, _) => true,
            (Self::Exact(exact), _) => exact == project,
            (Self::Segments(_), Project::Id(_)) => false,
            (Self::Segments(pattern), Project::Path(path)) => {
                let mut path = path.split('/');
                pattern.iter().all(|wanted| {
                    path.next()
                        .is_some_and(|segment| wanted == "*" || wanted == segment)
                }) && (path.next().is_none() || pattern.last().is_some_and(|last| last == "*"))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{mutated, seeded};
    use proptest::prelude::*;

    #[test]
    fn a_reference_has_one_spelling() {
        assert_eq!(Project::parse("01217"), Ok(Project::Id(1217)));
        assert_eq!(
            Project::parse("Group/Sub/App").unwrap().encoded(),
            "group%2Fsub%2Fapp"
        );
        for text in [
            "", "0", "-1", "+1", "app", "/a/b", "a/b/", "a//b", "a/../b", "a/./b", "a%2Fb/c",
            "a/b?x", "a/b.GIT", "a/b ",
        ] {
            assert!(Project::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_pattern_matches_whole_segments() {
        for (pattern, project, expected) in [
            ("team-a/*", "team-a/app", true),
            ("team-a/*", "TEAM-A/sub/app", true),
            ("team-a/*", "team-ab/app", false),
            ("team-a/*", "x/team-a/app", false),
            ("team-a/*", "1217", false),
            ("team-a/sub/*", "team-a/sub", false),
            ("*/app", "team-b/app", true),
            ("*/app", "team-b/app/more", false),
            ("team-a/app", "team-a/app2", false),
            ("1217", "1217", true),
            ("1217", "12170", false),
            ("*", "1217", true),
        ] {
            let found = Pattern::parse(pattern)
                .unwrap()
                .matches(&Project::parse(project).unwrap());
            assert_eq!(found, expected, "{pattern} {project}");
        }
        assert!(Pattern::parse("team-*").is_err());
    }

    proptest! {
        #![proptest_config(seeded(3000))]
        #[test]
        fn a_mutated_reference_stays_one_segment_inside_its_group(text in mutated("team-a/sub/app")) {
            if let Ok(project) = Project::parse(&text) {
                let url = url::Url::parse(&format!("https://gitlab.example.com/{}/x", project.encoded())).unwrap();
                prop_assert_eq!(url.path_segments().unwrap().count(), 2);
                let inside = text.to_ascii_lowercase().starts_with("team-a/");
                prop_assert_eq!(Pattern::parse("team-a/*").unwrap().matches(&project), inside);
            }
        }
    }
}
