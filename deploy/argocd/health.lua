-- Argo CD's health check for GitLabFeatureFlags, GitLabStore and ClusterGitLabStore.
local status = obj.status or {}
if status.observedGeneration == obj.metadata.generation then
  for _, condition in ipairs(status.conditions or {}) do
    if condition.type == "Ready" then
      local health = "Degraded"
      if condition.reason == "Suspended" then
        health = "Suspended"
      elseif condition.status == "True" then
        health = "Healthy"
      end
      return { status = health, message = condition.message }
    end
  end
end
return { status = "Progressing", message = "Waiting for the operator" }
