"""What users give: their files, and what their net stores."""
