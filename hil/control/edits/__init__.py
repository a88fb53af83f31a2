"""What an edited file changes in the state of a run that goes on with it.

`apply` goes through the `equipment`, the `loops` and the `profile`, and each says in words what it did. It
may import the rest of `control`, and is used only by a resume.
"""
