"""From one `Source` to its matrices: values, trials and offsets."""
