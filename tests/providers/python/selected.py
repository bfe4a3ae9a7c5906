"""Prints each flag's answer for each user, by OpenFeature's Python provider.

Standard input is {"flags": [...], "users": [...]}. A user is a string, a number, or null for none.
"""

import json
import sys
import uuid
from typing import Any

from openfeature import api
from openfeature.contrib.provider.flagd import FlagdProvider
from openfeature.evaluation_context import EvaluationContext


def is_on(flag: str, user_id: Any) -> bool:
    return api.get_client().get_boolean_value(flag, False, EvaluationContext(user_id))


def as_an_application_has_it(user: Any) -> Any:
    return uuid.UUID(user) if len(str(user)) == 36 else user


question = json.load(sys.stdin)
api.set_provider_and_wait(FlagdProvider())
users = [as_an_application_has_it(user) for user in question["users"]]
json.dump(
    {flag: [is_on(flag, u) for u in users] for flag in question["flags"]}, sys.stdout
)
api.shutdown()
