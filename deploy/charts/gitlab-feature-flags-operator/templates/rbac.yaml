{{- define "glff.workloadRules" -}}
- {apiGroups: [""], resources: [secrets], verbs: [get, list, watch, create, patch, delete]}
- {apiGroups: [apps], resources: [deployments, statefulsets, daemonsets], verbs: [list, watch, patch]}
- {apiGroups: [argoproj.io], resources: [rollouts], verbs: [list, watch, patch]}
- {apiGroups: [batch], resources: [cronjobs], verbs: [list, watch, patch]}
- {apiGroups: [batch], resources: [jobs], verbs: [list, watch]}
- {apiGroups: [""], resources: [pods], verbs: [list, watch, patch]}
- {apiGroups: [""], resources: [pods/eviction], verbs: [create]}
{{- end }}
{{- $name := include "glff.name" . -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "glff.metadata" . | nindent 2 }}
  {{- with (.Values.serviceAccount).annotations }}
  annotations: {{ toJson . }}
  {{- end }}
---
# docs/security.md says what each rule is for.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "glff.clusterMetadata" . | nindent 2 }}
rules:
  - {apiGroups: [icvr.xyz], resources: [gitlabfeatureflags, gitlabstores, clustergitlabstores], verbs: [get, list, watch]}
  - {apiGroups: [icvr.xyz], resources: [gitlabfeatureflags/status, gitlabstores/status, clustergitlabstores/status], verbs: [patch]}
  - {apiGroups: [""], resources: [namespaces], verbs: [get, list, watch]}
  {{- if not .Values.namespaces }}
  {{- include "glff.workloadRules" . | nindent 2 }}
  {{- end }}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}
  - {apiGroups: [authorization.k8s.io], resources: [subjectaccessreviews], verbs: [create]}
  {{- if not .Values.certManager.enabled }}
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations, validatingwebhookconfigurations]
    resourceNames: [{{ $name }}]
    verbs: [get, list, watch, patch]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "glff.metadata" . | nindent 2 }}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [{{ $name }}, {{ $name }}-push]
    verbs: [get, list, watch, patch]
  {{- if .Values.namespaces }}
  - {apiGroups: [""], resources: [secrets], verbs: [get, list, watch]}
  {{- if not .Values.certManager.enabled }}
  - {apiGroups: [""], resources: [secrets], verbs: [create]}
  - {apiGroups: [""], resources: [secrets], resourceNames: [{{ $name }}-ca], verbs: [patch]}
  {{- end }}
  {{- end }}
{{- range $role, $metadata := dict "ClusterRole" "glff.clusterMetadata" "Role" "glff.metadata" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $role }}Binding
metadata:
  {{- include $metadata $ | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $role }}, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ quote $.Release.Namespace }}}
{{- end }}
{{- if .Values.namespaces }}
---
# Only the RoleBindings below grant this role, each in its own namespace.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}-workloads
  labels:
    {{- include "glff.labels" (list . dict) | nindent 4 }}
rules:
  {{- include "glff.workloadRules" . | nindent 2 }}
{{- range uniq .Values.namespaces }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}-workloads
  namespace: {{ quote . }}
  labels:
    {{- include "glff.labels" (list $ dict) | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $name }}-workloads}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ quote $.Release.Namespace }}}
{{- end }}
{{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}-view
  labels:
    rbac.authorization.k8s.io/aggregate-to-view: "true"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
    {{- with .Values.commonLabels }}{{ toYaml . | nindent 4 }}{{ end }}
rules:
  - {apiGroups: [icvr.xyz], resources: [gitlabfeatureflags, gitlabstores], verbs: [get, list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}-edit
  labels:
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
    {{- with .Values.commonLabels }}{{ toYaml . | nindent 4 }}{{ end }}
rules:
  - {apiGroups: [icvr.xyz], resources: [gitlabfeatureflags, gitlabstores], verbs: [create, update, patch, delete, deletecollection]}
