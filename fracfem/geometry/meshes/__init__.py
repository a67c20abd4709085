"""Making a mesh: from a file or a built-in shape, checked, refined and spread over the ranks."""
