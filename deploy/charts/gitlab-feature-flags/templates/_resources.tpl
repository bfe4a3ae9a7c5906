{{/* Every GitLabFeatureFlags of the release. Takes the root context. */}}
{{- define "gitlab-feature-flags.resources" -}}
{{- $values := .Values }}
{{- include "gitlab-feature-flags.refuseMisspelt" $values }}
{{- $instance := dict "app.kubernetes.io/instance" .Release.Name }}
{{- $shared := list $values.featureFlagsEnvironmentScope (include "gitlab-feature-flags.scope" (list $values $values.deploymentEnvironment)) }}
{{- with include "gitlab-feature-flags.project" $values.gitlabProjectId | fromJson }}
{{- $scopes := concat (list .environmentScope (include "gitlab-feature-flags.scope" (list $values .deploymentEnvironment))) $shared }}
{{- /* A parent chart may have an exclude of its own at the top. */}}
{{- $atTheTop := ternary $values.exclude nil (eq $.Chart.Name "gitlab-feature-flags") }}
{{- $exclude := .exclude | default ($values.gitlabFeatureFlagsDefaults).exclude | default $atTheTop }}
{{- include "gitlab-feature-flags.resource" (dict "root" $ "name" "common" "project" . "scopes" $scopes "labels" $instance "priority" 0 "exclude" $exclude) }}
{{- end }}
{{- range $app := $values.applications }}
{{- include "gitlab-feature-flags.refuseMisspelt" $app }}
{{- with include "gitlab-feature-flags.project" $app.gitlabProjectId | fromJson }}
{{- $name := required "each of applications needs a name" $app.name }}
{{- $own := list .environmentScope (include "gitlab-feature-flags.scope" (list $values $app.deploymentEnvironment)) (include "gitlab-feature-flags.scope" (list $values .deploymentEnvironment)) }}
{{- $labels := merge (dict "app.kubernetes.io/name" $name) $instance }}
{{- include "gitlab-feature-flags.resource" (dict "root" $ "name" $name "project" . "scopes" (concat $own $shared) "labels" $labels "priority" 10) }}
{{- end }}
{{- end }}
{{- end }}

{{/*
Our annotations for a Pod template: inject, which spares the first install a second rollout, and canary.
Takes the root context, or (dict "root" $ "app" NAME) for one of applications or the canary.
*/}}
{{- define "gitlab-feature-flags.podAnnotations" -}}
{{- $root := ternary . .root (hasKey . "Values") }}
{{- $app := ternary "" .app (hasKey . "Values") }}
{{- $names := list }}
{{- if include "gitlab-feature-flags.project" $root.Values.gitlabProjectId | fromJson }}
{{- $names = append $names (printf "%s-common-ff" $root.Release.Name) }}
{{- end }}
{{- range $root.Values.applications }}
{{- if and (eq (toString .name) (toString $app)) (include "gitlab-feature-flags.project" .gitlabProjectId | fromJson) }}
{{- $names = append $names (printf "%s-%s-ff" $root.Release.Name .name) }}
{{- end }}
{{- end }}
{{- with $names }}gitlab-feature-flags.icvr.xyz/inject: {{ join "," . | quote }}{{ end }}
{{- if and $names $app (eq (toString $app) (($root.Values.gitlabFeatureFlagsDefaults).canary | default "")) }}
gitlab-feature-flags.icvr.xyz/canary: "true"
{{- end }}
{{- end }}

{{/* Other keys may be a parent chart's, so no schema can refuse them. One that is ours but for its case or a plural is a slip. */}}
{{- define "gitlab-feature-flags.refuseMisspelt" -}}
{{- $values := . }}
{{- range $key := keys $values }}
{{- range $ours := list "gitlabProjectId" "gitlabFeatureFlagsDefaults" "featureFlagsEnvironmentScope" }}
{{- if and (empty (get $values $ours)) (ne $key $ours) (eq (regexReplaceAll "[-_s]" (lower $key) "") (regexReplaceAll "s" (lower $ours) "")) }}
{{- fail (printf "the value %s is not read; did you mean %s?" $key $ours) }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}

{{/* A gitlabProjectId in its map form, as JSON. Empty if it names no project. */}}
{{- define "gitlab-feature-flags.project" -}}
{{- $project := ternary . (dict "projectId" .) (kindIs "map" .) }}
{{- ternary (dict) $project (empty $project.projectId) | toJson }}
{{- end }}

{{/* The scope of a deploymentEnvironment, or nothing. Takes the values and that word. */}}
{{- define "gitlab-feature-flags.scope" -}}
{{- $written := default "" (last .) | toString | trim }}
{{- $word := lower $written }}
{{- $scopes := dict "dev" "dev" "development" "dev" "test" "tst" "tst" "tst" "stage" "stg" "stg" "stg" "draft" "dft" "dft" "dft" "prod" "prd" "prd" "prd" "production" "prd" }}
{{- if eq (((first .).gitlabFeatureFlagsDefaults).environmentNames | default (first .).environmentNames | toString) "Full" }}
{{- $full := dict "dev" "development" "tst" "test" "stg" "staging" "dft" "draft" "prd" "production" }}
{{- range $keyword, $short := $scopes }}{{ $_ := set $scopes $keyword (get $full $short) }}{{ end }}
{{- $_ := set $scopes "staging" "staging" }}
{{- end }}
{{- if hasPrefix "review/" $word }}{{ $written }}
{{- else if not (has $word (list "" "pathbase" "__path_base__")) }}{{ get $scopes $word | default "*" }}{{ end }}
{{- end }}

{{- define "gitlab-feature-flags.resource" -}}
{{- $name := printf "%s-%s-ff" .root.Release.Name .name }}
{{- $id := .project.projectId }}
{{- $spec := dict
  "storeRef" (dict "name" "icvr" "kind" "ClusterGitLabStore")
  "inject" (dict "podSelector" (dict "matchLabels" .labels) "priority" .priority)
  "reload" (dict)
  "filter" (dict) }}
{{- /* Field by field, and no deeper: a podSelector that is given replaces ours. */}}
{{- range $layer := list (default (dict) .root.Values.gitlabFeatureFlagsDefaults) .project }}
{{- range $part := list "storeRef" "inject" "reload" "filter" }}
{{- range $field, $value := default (dict) (get $layer $part) }}{{ $_ := set (get $spec $part) $field $value }}{{ end }}
{{- end }}
{{- range $field := list "refreshInterval" "partialRollouts" "featureSet" "flags" "gates" }}
{{- with get $layer $field }}{{ $_ := set $spec $field . }}{{ end }}
{{- end }}
{{- end }}
{{- range $part := list "reload" "filter" }}{{ if not (get $spec $part) }}{{ $_ := unset $spec $part }}{{ end }}{{ end }}
{{- if and .exclude (kindIs "map" $spec.inject.podSelector) }}
{{- $selector := deepCopy $spec.inject.podSelector }}
{{- $others := dict "key" "app.kubernetes.io/name" "operator" "NotIn" "values" .exclude }}
{{- $_ := set $spec.inject "podSelector" (set $selector "matchExpressions" (append ($selector.matchExpressions | default list) $others)) }}
{{- end }}
{{- with compact .scopes }}{{ $_ := set $spec "environmentScope" (first . | toString) }}{{ end }}
---
apiVersion: icvr.xyz/v1alpha1
kind: GitLabFeatureFlags
metadata:
  name: {{ quote $name }}
  namespace: {{ quote .root.Release.Namespace }}
  labels:
    app.kubernetes.io/instance: {{ quote .root.Release.Name }}
  annotations:
    argocd.argoproj.io/sync-wave: "0"
spec:
  {{- /* Helm reads a number as a float, and would print 12345678 as 1.2345678e+07. */}}
  gitlabProjectId: {{ if kindIs "string" $id }}{{ quote $id }}{{ else }}{{ int64 $id }}{{ end }}
  targetSecretName: {{ printf "%s-secrets" $name | quote }}
  {{- toYaml $spec | nindent 2 }}
{{- end }}
