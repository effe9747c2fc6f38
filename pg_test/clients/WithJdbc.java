import java.sql.Connection;
import java.sql.DatabaseMetaData;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.ResultSetMetaData;
import java.sql.SQLException;
import java.time.LocalDate;
import java.util.Properties;

/** JDBC: reads DatabaseMetaData, describes a statement, and fetches its rows a few at a time. */
final class WithJdbc {
    public static void main(String[] arguments) throws SQLException {
        try (Connection connection = connect();
                PreparedStatement statement = connection.prepareStatement(arguments[1].replace("$1", "?"))) {
            connection.setAutoCommit(false);
            statement.setObject(1, LocalDate.parse(arguments[2]));
            if (arguments[0].equals("reflect")) {
                DatabaseMetaData catalog = connection.getMetaData();
                show(catalog.getTables(null, "public", "flight", null));
                show(catalog.getColumns(null, "public", "flight", null));
                show(catalog.getPrimaryKeys(null, "public", "flight"));
                show(statement.getMetaData());
            } else {
                statement.setFetchSize(3);
                show(statement.executeQuery());
            }
            connection.rollback();
        }
    }

    /** The driver does not read libpq's variables. */
    private static Connection connect() throws SQLException {
        Properties properties = new Properties();
        properties.setProperty("user", System.getenv("PGUSER"));
        if (System.getenv("PGOPTIONS") != null) {
            properties.setProperty("options", System.getenv("PGOPTIONS"));
        }
        // A named statement would outlive its transaction in a pool.
        properties.setProperty("prepareThreshold", "0");
        String address = System.getenv("PGHOST") + ":" + System.getenv("PGPORT") + "/" + System.getenv("PGDATABASE");
        return DriverManager.getConnection("jdbc:postgresql://" + address, properties);
    }

    private static void show(ResultSetMetaData columns) throws SQLException {
        for (int i = 1; i <= columns.getColumnCount(); i++) {
            System.out.printf("%s.%s %s(%d,%d) nullable=%d%n", columns.getTableName(i), columns.getColumnLabel(i),
                    columns.getColumnTypeName(i), columns.getPrecision(i), columns.getScale(i), columns.isNullable(i));
        }
    }

    private static void show(ResultSet rows) throws SQLException {
        ResultSetMetaData columns = rows.getMetaData();
        show(columns);
        while (rows.next()) {
            for (int i = 1; i <= columns.getColumnCount(); i++) {
                System.out.print(rows.getString(i) + "|");
            }
            System.out.println();
        }
    }
}
