-- Argo CD's health check for GitLabFeatureFlags, GitLabStore and ClusterGitLabStore.
--
-- Anything but Healthy stops the later waves, and those may hold the deploy that mends the fault.
-- So trouble that keeps no Pod from starting shows only in the message.
local status = obj.status or {}
local conditions = {}
for _, condition in ipairs(status.conditions or {}) do
  conditions[condition.type] = condition
end
-- Version 0.2.0 wrote no Synced, and its Ready said the same.
local synced, delivered = conditions.Synced or conditions.Ready, conditions.Delivered

if synced == nil or status.observedGeneration ~= obj.metadata.generation then
  return { status = "Progressing", message = "Waiting for the operator" }
end
if status.missingSecret ~= nil then
  return { status = "Degraded", message = "Secret " .. status.missingSecret .. " does not exist. " .. synced.message }
end
local message = synced.reason .. ": " .. synced.message
if delivered ~= nil and delivered.status == "False" then
  message = message .. ". " .. delivered.reason .. ": " .. delivered.message
end
return { status = "Healthy", message = message }
