"""Makes this the package that `import tests` finds; some libraries install one too."""
