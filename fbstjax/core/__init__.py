"""Pure numerical parts that know no model."""

from fbstjax.core import _sources  # noqa: F401  It notes the source before the kernels are read.
