{{ config(materialized='incremental', unique_key='id') }}
SELECT * FROM feed
