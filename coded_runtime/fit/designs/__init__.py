"""The stored matrix as the few-round algorithms see it: by columns or by rows."""
