"""Whether the sizes and indices in a file fit together.

The checksum stops accidents, but anyone can compute it. The compiled solver trusts its arrays, so
nothing from a file reaches it unchecked.
"""
