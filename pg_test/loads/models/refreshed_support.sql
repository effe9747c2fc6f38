{{ config(materialized='materialized_view') }}
SELECT * FROM feed
