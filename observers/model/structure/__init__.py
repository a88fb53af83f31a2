"""What a model's equations amount to, however they are spelt."""
