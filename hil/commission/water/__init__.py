"""`hil water-test`: an owner tries a pump with water, and keeps the proof."""
