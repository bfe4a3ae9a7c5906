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
  - {apiGroups: [""], resources: [secrets], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [apps], resources: [deployments, statefulsets, daemonsets], verbs: [list, watch, patch]}
  - {apiGroups: [argoproj.io], resources: [rollouts], verbs: [list, watch, patch]}
  - {apiGroups: [batch], resources: [cronjobs], verbs: [list, watch, patch]}
  - {apiGroups: [batch], resources: [jobs], verbs: [list, watch]}
  - {apiGroups: [""], resources: [pods], verbs: [list, watch, patch]}
  - {apiGroups: [""], resources: [pods/eviction], verbs: [create]}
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
