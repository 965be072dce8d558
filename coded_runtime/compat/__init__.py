"""Whatever exists only so that programs written for an earlier release keep working."""
