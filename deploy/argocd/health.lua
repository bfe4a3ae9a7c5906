-- Argo CD's health check for GitLabFeatureFlags, GitLabStore and ClusterGitLabStore.
local status = obj.status or {}
local conditions = {}
for _, condition in ipairs(status.conditions or {}) do
  conditions[condition.type] = condition
end
local ready, delivered = conditions.Ready, conditions.Delivered

if ready == nil or status.observedGeneration ~= obj.metadata.generation then
  return { status = "Progressing", message = "Waiting for the operator" }
end
-- A delivery under way is not Progressing: the workloads that it waits for may be in a later sync wave.
if delivered ~= nil and (delivered.reason == "RolloutFailed" or delivered.reason == "Reverted") then
  return { status = "Degraded", message = delivered.message }
end
if ready.reason == "Suspended" then
  return { status = "Suspended", message = ready.message }
end
return { status = ready.status == "True" and "Healthy" or "Degraded", message = ready.message }
