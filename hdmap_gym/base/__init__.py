"""What every folder needs and none owns: errors, checks, file formats, limits and escaping."""
