"""One rule for underflow: a float keeps its promise from `SMALLEST` up. The other limits follow from that."""

SMALLEST_BITS = 1022
SMALLEST = 2.0**-SMALLEST_BITS  # The least double that has all its bits. A result below it reads as 0.
FLUSHED = SMALLEST * 2.0**-48  # An entry below this changes no promised bit of a result, and is dropped.
NEGLIGIBLE_BITS = SMALLEST_BITS + 68  # An error below 2 to minus this does not either, even a million times over.
SAFE_BITS = SMALLEST_BITS - 122  # Above 2 to minus this, no value has felt what underflowed on the way to it.
SAFE = 2.0**-SAFE_BITS
SAFE_FACTOR = 2.0**-400  # Two factors above this have a product that is still safe.
