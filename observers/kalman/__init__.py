"""The Kalman filters `ekf` and `ukf`, and in `filter` the update that they share.

It may import `tracking` and all below that.
"""
