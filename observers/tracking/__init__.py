"""The two cycles that families of methods share.

`tracker` serves those that integrate the model, with `screening`, `spikes`, `misfit`, `evidence` and `drift`.
`driven` serves those that follow a signal. It may import `shell` and all below that.
"""
