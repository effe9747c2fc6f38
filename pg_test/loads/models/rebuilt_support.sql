{{ config(materialized='table') }}
SELECT * FROM feed
