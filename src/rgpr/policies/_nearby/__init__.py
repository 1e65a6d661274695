"""The policy that keeps an atlas, and its watch for wild readings and local change."""
