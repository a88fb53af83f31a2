"""Work on recorded data: tables, replay, fitting, evaluation and reports."""
