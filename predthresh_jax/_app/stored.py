"""Open a rule that `cut` or `analyze` stored. It needs no JAX."""

import json
from pathlib import Path

from predthresh_jax._app.analysis import applying
from predthresh_jax._app.cut import rule as cut_rule
from predthresh_jax._app.data.new_rows import StoredRule
from predthresh_jax._errors import InputError


def load_rule(path: Path) -> StoredRule:
    try:
        content = json.loads(path.read_bytes())
        latest = {applying.FORMAT: applying.LATEST_VERSION, cut_rule.FORMAT: cut_rule.VERSION}
        if content["format"] not in latest:
            raise ValueError(f"its format is {content['format']!r}")
        if content["format_version"] > latest[content["format"]]:
            raise InputError(f"It has format version {content['format_version']}. Upgrade predthresh_jax to read it.")
        if content["format"] == cut_rule.FORMAT:
            return cut_rule.ScoreRule.from_description(content["rule"])
        return applying.treatments_in(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (ValueError, KeyError, TypeError, IndexError) as error:
        raise InputError(
            f"{path} is not an analysis.json from predthresh analyze or a cut.json from predthresh cut, or is damaged "
            f"({error})."
        ) from error
