"""What a run tells the world outside: notifications, the heartbeat and MQTT."""
