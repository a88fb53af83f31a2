"""One module for each family of instruments, which the registry imports when it is asked for.

`peristaltic` and `appliance` hold what several families share. A module here may import anything else in
`drivers` but `registry` and `capture`.
"""
