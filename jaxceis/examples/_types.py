"""Names for the annotations of the examples."""

from typing import Any

from jaxtyping import Array

#: One sample of every variable, by name.
Sample = dict[str, Array]
#: A number, a sequence or an array. It may be traced, so that it can be differentiated.
Numbers = Any
