"""The first two steps of `analyze` alone, with its own keywords."""

from dataclasses import fields

from predthresh_jax._app.analysis.choosing import assumptions
from predthresh_jax._app.analysis.counting import cells
from predthresh_jax._app.analysis.request import Assumed
from predthresh_jax._app.data.reading import Reading


def count_cells(data, **options):
    reading = Reading(**{field.name: options.pop(field.name) for field in fields(Reading) if field.name in options})
    counting = cells.Counting(**options)
    return cells.count_cells(cells.read_people(data, counting, reading), counting)


def problem_of(counts, **options):
    assumed = Assumed(**options)
    return assumptions.problem_of(counts, assumed, assumptions.links_of(counts, assumed))
