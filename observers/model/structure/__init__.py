"""What a model's equations amount to, however they are spelt.

`normal_form` multiplies them out into a `polynomial`, from which `invariants` and `bottlenecks` follow.
`probe` and `pace` evaluate them at many points instead. It may import the rest of `model`.
"""
