"""The path diagram: graph -> parts -> placement and search -> routing and labels -> scene -> drawing."""
