{{ include "gitlab-feature-flags.resources" . }}
