"""Prints the users for whom each flag is on, by OpenFeature's Python provider.

Standard input is {"flags": [...], "users": [...]}. An empty user stands for no targeting key.
"""

import json
import sys

from openfeature import api
from openfeature.contrib.provider.flagd import FlagdProvider
from openfeature.evaluation_context import EvaluationContext


def is_on(flag: str, user: str) -> bool:
    context = EvaluationContext(user or None)
    details = api.get_client().get_boolean_details(flag, False, context)
    if details.error_code:
        sys.exit(f"{flag}: {details.error_message}")
    return details.value


question = json.load(sys.stdin)
api.set_provider_and_wait(FlagdProvider())
users = question["users"]
selected = {flag: [u for u in users if is_on(flag, u)] for flag in question["flags"]}
json.dump(selected, sys.stdout)
api.shutdown()
