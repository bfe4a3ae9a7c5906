//! Evaluates GitLab's flags for one environment, which gives each key a value and a reason.

use super::{ANY_ENVIRONMENT, Audience, Flag, environment::Keywords, key_of, split_name};
use crate::api::{PartialRollouts, Warning};
use crate::text::{cut, quoted};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Debug, PartialEq)]
pub struct Decision {
    pub value: bool,
    pub reason: String,
}

pub type Decisions = BTreeMap<String, Decision>;

#[derive(Default)]
pub struct Evaluation {
    pub decisions: Decisions,
    /// The keys whose value depends on a GitLab entry that could not be read. They have no decision.
    pub unknown: BTreeSet<String>,
    warnings: Vec<Warning>,
    /// A warning for each key that `partialRollouts` has decided.
    partial: BTreeMap<String, Warning>,
}

pub fn evaluate<'a>(
    flags: impl IntoIterator<Item = &'a Flag>,
    environment: &str,
    partial: PartialRollouts,
    keywords: &Keywords,
) -> Evaluation {
    let mut evaluation = Evaluation::default();
    let mut by_key = BTreeMap::<String, Vec<&Flag>>::new();
    for flag in flags {
        match key_of(&flag.name) {
            Some(key) => by_key.entry(key).or_default().push(flag),
            None => evaluation.warn(
                "FlagSkipped",
                format!("{} gives no key; rename it in GitLab", quoted(&flag.name)),
            ),
        }
    }
    for (key, mut flags) in by_key {
        flags.sort_by_key(|flag| &flag.name);
        evaluation.warn_of_collision(&key, &flags);
        for flag in flags.iter() {
            evaluation.warn_of_stray_variant(flag, environment, keywords);
        }
        evaluation.decide(key, &flags, environment, partial);
    }
    evaluation
}

impl Evaluation {
    /// Returns the warnings, without those about `partialRollouts` for keys that a pin, a lock or a feature set
    /// overrules, since it decides nothing there.
    pub fn warnings(&self, is_overruled: impl Fn(&str) -> bool) -> impl Iterator<Item = &Warning> {
        let partial = self.partial.iter();
        let partial = partial.filter_map(move |(key, one)| (!is_overruled(key)).then_some(one));
        self.warnings.iter().chain(partial)
    }

    fn warn(&mut self, reason: &str, message: String) {
        self.warnings.push(Warning::new(reason, cut(message, 400)));
    }

    /// Flags that share a key are ORed, so the one that reaches the most users decides.
    fn decide(
        &mut self,
        key: String,
        flags: &[&Flag],
        environment: &str,
        partial: PartialRollouts,
    ) {
        let rank = |flag: &&&Flag| {
            (
                flag.audience(environment),
                flag.widest_rule(environment).is_some(),
            )
        };
        let Some(flag) = flags.iter().rev().max_by_key(rank) else {
            return;
        };
        let name = &flag.name;
        let audience = flag.audience(environment);
        let value = audience == Audience::Everyone
            || (audience == Audience::Some && partial == PartialRollouts::Enabled);
        if let Some(unread) = flags.iter().find(|flag| flag.active.is_none() && !value) {
            let message = format!(
                "GitLab's entry for {} cannot be read, so {key} keeps its last value",
                unread.name
            );
            self.warn("FlagUnreadable", message);
            self.unknown.insert(key);
            return;
        }
        let reason = match flag.widest_rule(environment) {
            _ if flag.active != Some(true) => format!("{name} is inactive"),
            None => format!("{name} has no strategy for {environment}"),
            Some(rule) => match rule.audience {
                Audience::Nobody => format!("{name} is on for nobody in scope {}", rule.scope),
                Audience::Some => {
                    format!(
                        "{name} is on for some users in scope {}, and partialRollouts is {partial:?}",
                        rule.scope
                    )
                }
                Audience::Everyone => format!("{name} is active in scope {}", rule.scope),
            },
        };
        if audience == Audience::Some {
            let message = format!(
                "{name} is on for only some users; partialRollouts: {partial:?} makes {key} {value}"
            );
            let warning = Warning::new("PartialRollout", cut(message, 400));
            self.partial.insert(key.clone(), warning);
        }
        self.decisions.insert(
            key,
            Decision {
                value,
                reason: cut(reason, 400),
            },
        );
    }

    fn warn_of_collision(&mut self, key: &str, flags: &[&Flag]) {
        let bases: BTreeSet<_> = flags.iter().map(|flag| split_name(&flag.name).0).collect();
        if bases.len() > 1 {
            let names = crate::text::some_of(bases, 4);
            self.warn(
                "KeyCollision",
                format!("{names} share {key}, which is on if any of them is; rename one"),
            );
        }
    }

    fn warn_of_stray_variant(&mut self, flag: &Flag, environment: &str, keywords: &Keywords) {
        let Some(postfix) = split_name(&flag.name).1 else {
            return;
        };
        let Some(own) = keywords.scope_of(postfix) else {
            return;
        };
        let built_in = Keywords::default();
        // With `production` mapped to itself, `prd` is another spelling of it and not another environment.
        let is_own = |scope: &str| {
            scope == own
                || built_in
                    .scope_of(scope)
                    .is_some_and(|scope| Some(scope) == built_in.scope_of(postfix))
        };
        let mut others = [environment].into_iter().chain(keywords.scopes());
        let stray = |scope: &&str| {
            *scope != ANY_ENVIRONMENT && !is_own(scope) && flag.audience(scope) > Audience::Nobody
        };
        if let Some(other) = others.find(stray) {
            let message = format!(
                "{} is named for {own}, but is also on in {other}; narrow its scopes",
                flag.name
            );
            self.warn("VariantScope", message);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Audience::*, *};
    use crate::model::flags::flag;
    use PartialRollouts::{Disabled, Enabled};

    fn run(flags: &[Flag], environment: &str, partial: PartialRollouts) -> (Option<bool>, String) {
        let evaluation = evaluate(flags, environment, partial, &Keywords::default());
        let warnings: Vec<_> = evaluation
            .warnings(|_| false)
            .map(|warning| warning.reason.as_str())
            .collect();
        (
            evaluation
                .decisions
                .get("FF_A_B")
                .map(|decision| decision.value),
            warnings.join(" "),
        )
    }

    #[test]
    fn one_flag_follows_its_switch_its_scopes_and_its_audience() {
        let table: [(bool, &[(&str, Audience)], _, _, _, _); 11] = [
            (true, &[("dev", Everyone)], "dev", Enabled, true, ""),
            (false, &[("dev", Everyone)], "dev", Enabled, false, ""),
            (true, &[("prd", Everyone)], "dev", Enabled, false, ""),
            (true, &[("prd", Everyone)], "*", Enabled, true, ""),
            (true, &[], "dev", Enabled, false, ""),
            (true, &[], "*", Enabled, false, ""),
            (true, &[("dev", Nobody)], "dev", Enabled, false, ""),
            (
                true,
                &[("dev", Some)],
                "dev",
                Enabled,
                true,
                "PartialRollout",
            ),
            (
                true,
                &[("dev", Some)],
                "dev",
                Disabled,
                false,
                "PartialRollout",
            ),
            (
                true,
                &[("dev", Some), ("*", Everyone)],
                "dev",
                Disabled,
                true,
                "",
            ),
            (false, &[("dev", Some)], "dev", Enabled, false, ""),
        ];
        for (active, rules, environment, partial, value, warnings) in table {
            let found = run(&[flag("a_b", active, rules)], environment, partial);
            assert_eq!(
                found,
                (value.into(), warnings.into()),
                "{active} {rules:?} {environment} {partial:?}"
            );
        }
    }

    #[test]
    fn flags_that_share_a_key_are_ored() {
        let on = |name, scope| flag(name, true, &[(scope, Everyone)]);
        for (flags, value, warnings) in [
            ([on("a_b--dev", "dev"), on("a_b--prd", "prd")], true, ""),
            (
                [on("a_b--stg", "stg"), on("a_b--production", "production")],
                false,
                "",
            ),
            (
                [flag("a-b", false, &[]), on("a_b", "dev")],
                true,
                "KeyCollision",
            ),
            (
                [flag("a_b", false, &[]), on("a_b--dev", "*")],
                true,
                "VariantScope",
            ),
            ([on("--dev", "dev"), on("a_b", "dev")], true, "FlagSkipped"),
        ] {
            assert_eq!(
                run(&flags, "dev", Enabled),
                (value.into(), warnings.into()),
                "{flags:?}"
            );
        }
    }

    #[test]
    fn an_unreadable_flag_has_no_value() {
        let unread = Flag {
            active: None,
            ..flag("a_b", true, &[])
        };
        assert_eq!(
            run(&[unread], "dev", Enabled),
            (None, "FlagUnreadable".into())
        );
    }

    #[test]
    fn the_reason_names_the_flag_that_decided() {
        let flags = [
            flag("new_ui--prd", true, &[("prd", Everyone)]),
            flag("new_ui", true, &[("dev", Everyone)]),
        ];
        let evaluation = evaluate(&flags, "dev", Enabled, &Keywords::default());
        assert_eq!(
            evaluation.decisions["FF_NEW_UI"].reason,
            "new_ui is active in scope dev"
        );
    }
}
