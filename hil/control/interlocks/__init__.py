"""What is wrong just now, and what that holds back. Each trips at one level and clears at a safer one."""
