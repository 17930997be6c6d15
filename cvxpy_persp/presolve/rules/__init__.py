"""One rule a file. Each takes a Workspace, and says whether it changed anything."""
