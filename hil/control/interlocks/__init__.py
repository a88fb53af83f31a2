"""What is wrong just now, and what that holds back. Each trips at one level and clears at a safer one.

They watch the `vessel`, the `supply` from bottles and pumps, and the user's own `limits`. They read the
volume balance and change nothing. They may import `control.volume`, `control.alarms` and `experiment`.
"""
