"""C++ for the CPU. A kernel is only ever the lowering of a function that JAX defines.

`on_cpu` makes it that. The other modules give the kernels their arguments, and know nothing of the
library's types but the order of their fields. `sdcjax.native` builds the C++.
"""

from sdcjax.kernels.lowering import by_platform, on_cpu

__all__ = ["by_platform", "on_cpu"]
