use super::*;
use crate::testing::{resource, seeded};
use proptest::prelude::*;
use serde_json::json;

#[test]
fn a_label_or_a_secret_that_all_share_ties_nothing_together() {
    let mut namespace_index = NamespaceIndex::default();
    let kind = &crate::model::workload::KINDS[0];
    for n in 0..100 {
        let labels = json!({"instance": "shop", "name": format!("app{n}")});
        namespace_index.insert(Indexed::Resource(resource(
            &format!("app{n}"),
            json!({"inject": {"podSelector": {"matchLabels": labels}}}),
        )));
        let pod = json!({"metadata": {"labels": labels}, "spec": {"containers": [{"name": "web", "envFrom": [{"secretRef": {"name": "database"}}]}]}});
        let workload = Workload::parse(
            kind,
            &testbed::manifests::workload("Deployment", "web", pod).to_string(),
        )
        .unwrap();
        namespace_index.insert(Indexed::Workload(
            WorkloadKey {
                kind,
                name: format!("web{n}").into(),
            },
            workload.into(),
        ));
    }
    let groups = namespace_index.groups(namespace_index.whole.objects().collect());
    let sizes: Vec<_> = groups.iter().map(|group| group.keys().count()).collect();
    assert_eq!(sizes, [2; 100]);
    let links = namespace_index.links.as_ref().unwrap();
    assert_eq!(
        links
            .get(&links::IndexKey::Selects("instance", "shop"))
            .len(),
        1
    );
}

proptest! {
    #![proptest_config(seeded(2000))]
    #[test]
    fn every_secret_of_a_target_is_of_its_family(target in "[a1](-files|-secrets|-v1|-v|-2|v|\\.b){0,4}") {
        let range = crate::model::flags::version::Version(1, 20, 3).secret(&target);
        for name in [format!("{range}-files"), range, format!("{target}-files"), format!("{target}-secrets")] {
            prop_assert_eq!(links::family(&name), links::family(&target));
        }
    }
}
