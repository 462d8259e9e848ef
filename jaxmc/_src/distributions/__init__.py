"""Named laws."""
