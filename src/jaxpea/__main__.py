from jaxpea.cli import main

main()
