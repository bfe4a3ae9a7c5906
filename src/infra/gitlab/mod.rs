//! Fetches one project's whole flag list, or returns a failure that says what happens next.

mod bounded;
mod failure;
mod http;
mod page;
mod rate_limit;
#[cfg(test)]
mod tests;

pub use failure::{
    Failure, FailureKind, GRANT_ACCESS, GRANT_PERMISSION, MAKE_A_TOKEN, REPLACE_THE_TOKEN,
    SHORTEN_USER_LISTS, SPLIT_THE_PROJECT, Scope,
};
pub use http::Client;
pub use page::Detail;
pub use rate_limit::RateLimit;

use crate::model::flags::{Flag, files::Renderings};
use crate::model::spec::project::Project;
use page::{MAX_FLAGS, MAX_PARTS, Page, Repeated};
use secrecy::SecretString;
use std::collections::HashSet;
use std::time::Duration;

/// This is enough for `MAX_FLAGS` even if something in between has shrunk the pages to GitLab's default of 20.
const MAX_PAGES: usize = 500;
/// Each page size is tried when a page of the size before it is too large.
const PAGE_SIZES: [usize; 4] = [100, 20, 4, 1];
const MAX_BYTES: usize = 32 << 20;
const MAX_WALKS: usize = 4;
const EMPTY_LIST_DOUBT: Duration = Duration::from_secs(3);

pub fn token(text: &str) -> Result<SecretString, &'static str> {
    match text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}') {
        // With an empty token, GitLab would take us for anonymous, and answer that the project does not exist.
        "" => Err("holds an empty token"),
        token if token.bytes().any(|c| c.is_ascii_control() || !c.is_ascii()) => {
            Err("holds characters that no token has")
        }
        token => Ok(token.into()),
    }
}

#[derive(Debug, Default)]
pub struct FlagList {
    pages: Vec<Page>,
    per_page: usize,
    /// True if GitLab redirected us, as it does for a project that has moved.
    pub redirected: bool,
    pub detail: Detail,
    pub renderings: Renderings,
}

impl FlagList {
    pub fn flags(&self) -> impl Iterator<Item = &Flag> {
        self.pages.iter().flat_map(|page| page.flags.iter())
    }

    /// Returns how many requests it takes to read this list again.
    pub fn requests(&self) -> usize {
        self.pages.len().max(1)
    }

    /// Returns the size of GitLab's answer in bytes.
    pub fn size(&self) -> usize {
        self.pages.iter().map(|page| page.size).sum()
    }

    pub fn agrees_with(&self, other: &Self) -> bool {
        self.redirected == other.redirected
            && self.detail == other.detail
            && self.flags().eq(other.flags())
    }

    fn names(&self) -> HashSet<&str> {
        self.flags().map(|flag| &*flag.name).collect()
    }

    /// True if nothing shows that the list changed between two of its pages.
    fn is_coherent(&self) -> bool {
        let count = self.flags().count();
        self.names().len() == count
            && self
                .pages
                .iter()
                .all(|page| page.total.is_none_or(|total| total == count))
    }
}

impl Client {
    /// Asks only whether the token may read the project.
    pub async fn probe(&self, project: &Project) -> Result<(), Failure> {
        self.page(project, 1, 1, None, &mut Repeated::default())
            .await
            .map(drop)
    }

    /// Fetches the project's flags. `previous` must have come from the same project, with the same token. Each request
    /// has a deadline and the whole has none, so that a large project on a slow GitLab gets through.
    ///
    /// The list is read until it can be trusted. Pages share no snapshot, so a rename between two of them hides an
    /// untouched flag without a trace. A list of several pages may therefore lose a flag only when two walks agree.
    pub async fn fetch(
        &self,
        project: &Project,
        previous: Option<&FlagList>,
    ) -> Result<FlagList, Failure> {
        let mut last = None::<FlagList>;
        for _ in 0..MAX_WALKS {
            let list = self.walk(project, last.as_ref().or(previous)).await?;
            let loses_nothing =
                previous.is_some_and(|previous| previous.names().is_subset(&list.names()));
            let is_confirmed = last.is_some_and(|last| last.names() == list.names());
            if list.flags().next().is_none() && !loses_nothing && !is_confirmed {
                // A GitLab in trouble can answer with an empty list for a moment, which would remove every key.
                tokio::time::sleep(EMPTY_LIST_DOUBT).await;
                last = Some(list);
                continue;
            }
            if list.is_coherent() && (list.pages.len() == 1 || loses_nothing || is_confirmed) {
                return Ok(list);
            }
            last = Some(list);
        }
        Err(Failure::invalid(
            "its pages do not add up, or keep changing",
        ))
    }

    async fn walk(
        &self,
        project: &Project,
        cached: Option<&FlagList>,
    ) -> Result<FlagList, Failure> {
        let mut sizes = PAGE_SIZES
            .into_iter()
            .filter(|size| cached.is_none_or(|cached| *size <= cached.per_page));
        let mut per_page = sizes.next().unwrap_or(1);
        let mut list = FlagList {
            detail: self.detail,
            ..FlagList::default()
        };
        let mut repeated = Repeated::default();
        loop {
            let cached =
                cached.filter(|cached| (cached.detail, cached.per_page) == (self.detail, per_page));
            let cached = cached.and_then(|cached| cached.pages.get(list.pages.len()));
            let page = match self
                .page(
                    project,
                    list.pages.len() + 1,
                    per_page,
                    cached,
                    &mut repeated,
                )
                .await
            {
                Err(failure) if failure.kind == FailureKind::TooLarge => {
                    per_page = sizes.next().ok_or(failure)?;
                    list.pages.clear();
                    repeated = Repeated::default();
                    continue;
                }
                page => page?,
            };
            let has_next = page.has_next;
            list.redirected |= page.redirected;
            list.pages.push(page);
            let total = |measure: fn(&Page) -> usize| list.pages.iter().map(measure).sum::<usize>();
            if total(|page| page.size) > MAX_BYTES {
                return Err(Failure::too_large("they take more than 32 MiB"));
            }
            if total(|page| page.flags.len()) > MAX_FLAGS {
                return Err(Failure::too_many("10,000 flags"));
            }
            if total(|page| page.parts) > MAX_PARTS {
                return Err(Failure::too_many(
                    "200,000 scopes and parameters in its strategies",
                ));
            }
            if has_next && list.pages.len() >= MAX_PAGES {
                return Err(Failure::invalid("the list goes on past 500 pages"));
            }
            if !has_next {
                return Ok(FlagList { per_page, ..list });
            }
        }
    }
}
