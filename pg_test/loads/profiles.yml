loads:
  target: test
  outputs:
    test:
      type: postgres
      host: "{{ env_var('PGHOST') }}"
      port: 5432
      user: seller
      password: ""
      dbname: postgres
      schema: public
      threads: 4
