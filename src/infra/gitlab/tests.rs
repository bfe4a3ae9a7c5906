use super::{Client, Failure, FlagList, http, token};
use crate::api::Reason;
use crate::model::spec::project::Project;
use testbed::GitLab;
use testbed::gitlab::{BODY_MARK, Fault, PROJECT, TOKEN};

fn fetch_as(
    gitlab: &GitLab,
    secret: &str,
    project: &str,
    previous: Option<&FlagList>,
) -> Result<FlagList, Failure> {
    let client = Client::new(&gitlab.url.parse().unwrap(), &[], &token(secret).unwrap()).unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    runtime.block_on(client.fetch(&Project::parse(project).unwrap(), previous))
}

fn fetch(gitlab: &GitLab, previous: Option<&FlagList>) -> Result<FlagList, Failure> {
    fetch_as(gitlab, TOKEN, "1217", previous)
}

fn with_flags(count: usize) -> GitLab {
    let gitlab = GitLab::start();
    gitlab.project(PROJECT, |project| {
        (0..count).for_each(|n| project.set(&format!("f{n:03}"), true))
    });
    gitlab
}

#[test]
fn unchanged_pages_cost_a_304_each_and_hide_no_new_page() {
    let gitlab = with_flags(200);
    let first = fetch(&gitlab, None).unwrap();
    gitlab.data().seen.clear();
    gitlab.set("last", true);
    assert_eq!(fetch(&gitlab, Some(&first)).unwrap().flags().count(), 201);
    assert_eq!(
        gitlab
            .data()
            .seen
            .iter()
            .map(|seen| seen.status)
            .collect::<Vec<_>>(),
        [304, 304, 200]
    );
}

#[test]
fn a_change_between_two_pages_drops_no_flag_that_still_exists() {
    let edits: [fn(&mut testbed::gitlab::Project); 3] = [
        |project| project.set("added", true),
        |project| _ = project.flags.remove("f000"),
        |project| {
            project.flags.remove("f000");
            project.set("renamed", true);
        },
    ];
    for (edit, is_first_fetch) in edits
        .into_iter()
        .flat_map(|edit| [(edit, true), (edit, false)])
    {
        let gitlab = with_flags(150);
        let previous = (!is_first_fetch).then(|| fetch(&gitlab, None).unwrap());
        gitlab.data().between_pages = Some(Box::new(edit));
        let list = fetch(&gitlab, previous.as_ref()).unwrap();
        assert!(gitlab.project(PROJECT, |project| {
            project
                .flags
                .keys()
                .map(String::as_str)
                .eq(list.flags().map(|flag| &*flag.name))
        }));
    }
}

#[test]
fn an_empty_list_counts_only_when_it_is_still_empty_seconds_later() {
    for is_first_fetch in [true, false] {
        let gitlab = with_flags(2);
        let previous = (!is_first_fetch).then(|| fetch(&gitlab, None).unwrap());
        gitlab.fail(Fault::Body("[]".into()));
        std::thread::scope(|scope| {
            let before = gitlab.requests();
            let fetching = scope.spawn(|| fetch(&gitlab, previous.as_ref()).unwrap());
            testbed::wait_until("the empty answer", || gitlab.requests() > before);
            gitlab.fail(is_first_fetch.then(|| Fault::Body("[]".into())));
            assert_eq!(
                fetching.join().unwrap().flags().count(),
                if is_first_fetch { 0 } else { 2 }
            );
            assert_eq!(gitlab.requests(), before + 2);
        });
    }
}

#[test]
fn each_fault_has_its_reason_and_no_body() {
    let gitlab = with_flags(150);
    for (fault, reason) in [
        (Fault::Status(401), Reason::Unauthorized),
        (Fault::Status(403), Reason::Forbidden),
        (Fault::Status(404), Reason::ProjectNotFound),
        (Fault::Status(503), Reason::GitLabUnavailable),
        (Fault::Status(204), Reason::InvalidResponse),
        (Fault::RateLimit(5), Reason::RateLimited),
        (Fault::Reset, Reason::GitLabUnavailable),
        (Fault::Oversized, Reason::InvalidResponse),
        (Fault::EndlessPages, Reason::InvalidResponse),
        (Fault::Redirect(gitlab.url.clone()), Reason::InvalidResponse),
        (
            Fault::OnPage(2, Fault::Body("[]".into()).into()),
            Reason::InvalidResponse,
        ),
    ] {
        gitlab.fail(fault.clone());
        let failure = fetch(&gitlab, None).unwrap_err();
        assert!(
            failure.reason() == reason && !failure.cause.contains(BODY_MARK),
            "{fault:?}: {failure:?}"
        );
    }
}

#[test]
fn a_moved_project_is_followed_within_the_origin_only() {
    let gitlab = with_flags(1);
    let elsewhere = with_flags(1);
    gitlab.project(PROJECT, |project| project.old_paths.push("old/path".into()));
    assert!(
        fetch_as(&gitlab, TOKEN, "Old/Path", None)
            .unwrap()
            .redirected
    );
    assert!(
        !fetch_as(&gitlab, TOKEN, "team/app-1217", None)
            .unwrap()
            .redirected
    );
    gitlab.fail(Fault::Redirect(elsewhere.url.clone()));
    assert_eq!(
        (
            fetch(&gitlab, None).unwrap_err().reason(),
            elsewhere.requests()
        ),
        (Reason::InvalidResponse, 0)
    );
}

#[test]
fn an_unknown_ca_is_named_as_the_cause() {
    assert_eq!(
        fetch(&GitLab::start_private(), None).unwrap_err().kind,
        super::FailureKind::UntrustedCertificate
    );
}

#[test]
fn a_name_never_resolves_to_a_link_local_address() {
    let permitted = |addresses: &[&str]| {
        http::permitted(
            addresses
                .iter()
                .map(|address| address.parse().unwrap())
                .collect(),
        )
    };
    assert_eq!(
        permitted(&["169.254.0.1:0", "[fe80::1]:0"]),
        Err(super::failure::ResolveError::LinkLocal)
    );
    assert_eq!(
        permitted(&["169.254.0.1:0", "127.0.0.1:0"]),
        permitted(&["127.0.0.1:0"])
    );
}

#[test]
fn a_user_list_that_gitlab_repeats_in_each_flag_is_read_in_smaller_pages() {
    let gitlab = GitLab::start();
    let users: Vec<_> = (0..5000).map(|n| format!("{n:036}")).collect();
    let add = |flags: std::ops::Range<usize>| {
        for n in flags {
            gitlab.set_strategy(
                &format!("f{n:03}"),
                "gitlabUserList",
                serde_json::json!({"user_xids": users.join(",")}),
            );
        }
    };
    add(0..46);
    let first = fetch(&gitlab, None).unwrap();
    gitlab.data().seen.clear();
    assert_eq!(fetch(&gitlab, Some(&first)).unwrap().flags().count(), 46);
    assert_eq!(
        gitlab
            .data()
            .seen
            .iter()
            .map(|seen| seen.status)
            .collect::<Vec<_>>(),
        [304; 3]
    );
    add(46..190);
    assert_eq!(
        fetch(&gitlab, Some(&first)).unwrap_err().kind,
        super::FailureKind::TooLarge
    );
}

#[test]
fn an_expiry_is_a_date_a_time_or_nothing() {
    for (value, expected) in [
        (r#""2027-03-01""#, Some("2027-03-01T00:00:00Z")),
        (
            r#""2027-03-01T10:00:00.5+01:00""#,
            Some("2027-03-01T09:00:00Z"),
        ),
        (r#""soon""#, None),
        ("null", None),
    ] {
        let expiry = http::expiry_in(format!(r#"{{"expires_at": {value}}}"#).as_bytes());
        assert_eq!(expiry.map(|time| time.to_string()).as_deref(), expected);
    }
}
