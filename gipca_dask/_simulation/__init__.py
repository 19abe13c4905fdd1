"""The paper's scenarios, at any size."""
